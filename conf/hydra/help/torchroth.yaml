defaults:
  - default

app_name: torchroth
template: |
  torchroth fits closed outlines, with 95% credible bands, to points, polygons and images.

  Examples
    torchroth outlines.csv output=run1
    torchroth "my cells (2).tif" centres=clicks.csv pixel_size=0.16 export=imagej
    torchroth RoiSet.zip model=independent sampler=map
    torchroth experiment=demo
    torchroth -m input=a.tif,b.tif seed=0,1 hydra/launcher=slurm_gpu device=cuda

  Main keys
    input=PATH          a file, folder or glob; or give the bare path first
    output=FOLDER       where results go; by default a new folder under outputs/
    model=NAME          population (default) fits shapes jointly; independent fits each alone
    sampler=NAME        gibbs (default); map is quick, with approximate bands; paper
    sampler.chains=N    also sampler.warmup and sampler.draws: the length of the run
    population=FOLDER   fit the input against the population in that result folder
    centres=TABLE       shape,x,y with a point inside each object of an image
    labels=IMAGE        a rough label image to refine
    examples=PATH       a few outlines of the objects to find, as polygons or masks
    landmarks=PATH      shape,landmark,x,y, ImageJ points or TPS; or first, for first points
    model.rotation=keep the shapes are already the same way up
    model.formula=TEXT  the design, as "genotype * drug + size + (1|dish)"
    image.boundary=NAME auto, rising, falling, bright_ridge, dark_ridge or mixed
    pixel_size=SIZE     or [x,y], or file: measures come in these physical units
    page=N              a stack's page; all gives a shape for each label and frame
    background=VALUE    a mask's background: a number, white or black
    noise=SD            the known error of the points, in the input's units
    covariates=[A,...]  columns with one number a shape; size is the log of the fitted size
    metadata=TABLE      a plate map or other table, joined by the columns that the shapes have too
    folders=[A,...]     a heading for each level of folders, as in [treatment,well]
    exclude=[NAME,...]  shapes to leave out, by name or by a flag such as border
    export=[NAME,...]   imagej, geojson, labels, tps, efd or all
    overwrite=true      replace a different run's results in the output folder
    seed=N  device=auto|cpu|cuda
    -m                  run every combination of comma-separated values

  Open report.html in the output folder to see the results.

  Groups
  $APP_CONFIG_GROUPS
  All keys, with their values
  $CONFIG
  --hydra-help lists Hydra's own flags.
