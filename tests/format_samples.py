"""A small file in each annotation format, holding a 40 by 20 box and then a triangle of 150."""

import gzip
import io
import json

import nibabel
import numpy as np
import pandas as pd
import pydicom
import roifile
import scipy.io
import shapefile
import shapely
import tifffile

BOX = np.array([[10, 20], [50, 20], [50, 40], [10, 40]])
TRIANGLE = np.array([[60, 10], [90, 10], [60, 20]])
RINGS = {"box": BOX, "triangle": TRIANGLE}


def coco(path):
    annotations = [
        {"id": 7 * n, "image_id": 3, "category_id": n, "segmentation": [ring.ravel().tolist()]}
        for n, ring in enumerate(RINGS.values(), 1)
    ]
    categories = [{"id": n, "name": name} for n, name in enumerate(RINGS, 1)]
    images = [{"id": 3, "file_name": "a.jpg"}]
    path.write_text(json.dumps(dict(images=images, annotations=annotations, categories=categories)))


def run_lengths(path):
    """As a model's results: 3 by 4 pixels of a 6 by 8 picture, in a list and packed."""
    forms = [[7, 3, 3, 3, 3, 3, 3, 3, 20], "73300000a0"]
    path.write_text(json.dumps([{"segmentation": {"size": [6, 8], "counts": c}} for c in forms]))


def labelme(path):
    shapes = [
        {"label": "box", "shape_type": "rectangle", "points": BOX[::2].tolist()},
        {"label": "triangle", "points": TRIANGLE.tolist()},
    ]
    path.write_text(json.dumps({"shapes": shapes, "imagePath": "a.jpg"}))


def qupath(path):
    def feature(ring, **properties):
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        return {"type": "Feature", "geometry": geometry, "properties": properties}

    cells = [
        feature(
            ring, objectType="cell", classification={"name": name}, childObjects=[feature(ring)]
        )
        for name, ring in RINGS.items()
    ]
    inner = feature(9 * BOX, name="gland", childObjects=cells)
    path.write_text(json.dumps(feature(20 * BOX, name="slide", childObjects=[inner])))


def yolo(path):
    rows = (" ".join(map(str, (ring / [100, 50]).ravel())) for ring in RINGS.values())
    path.write_text("".join(f"{n} {row}\n" for n, row in enumerate(rows)))


def napari(path):
    rows = [
        f"{n},{kind},{vertex},4,{y},{x}\n"
        for n, (kind, ring) in enumerate([("rectangle", BOX), ("polygon", TRIANGLE)])
        for vertex, (x, y) in enumerate(ring)
    ]
    path.write_text("index,shape-type,vertex-index,axis-0,axis-1,axis-2\n" + "".join(rows))


def svg(path):
    path.write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" width="10cm" height="5cm" viewBox="0 0 100 50">'
        '<g transform="scale(2)"><path class="box" d="M5 10h20v10c-5 0-10 0-20 0z"/></g>'
        '<polygon class="triangle" points="60,10 90,10 60,20"/></svg>'
    )


def wkt(path):
    path.write_text("".join(f"{shapely.Polygon(ring).wkt}\n" for ring in RINGS.values()))


def wkt_table(path):
    rows = (f'{name[0]},"{shapely.Polygon(ring).wkt}",{name}\n' for name, ring in RINGS.items())
    path.write_text("id,WKT,class\n" + "".join(rows))


def esri(path):
    files = {suffix: io.BytesIO() for suffix in ("shp", "shx", "dbf")}
    with shapefile.Writer(**files) as writer:
        writer.field("NAME", "C", 8)
        writer.field("class", "C", 8)
        writer.field("depth", "N", 5, 1)
        for name, ring in RINGS.items():
            writer.poly([ring[::-1].tolist()])
            writer.record(f"é{name[0]}", name, 1.5)
    for suffix, file in files.items():
        path.with_suffix(f".{suffix}").write_bytes(file.getvalue())


def chain_codes(path):
    box = "0 " * 40 + "6 " * 20 + "4 " * 40 + "2 " * 20
    triangle = "0 " * 15 + "5 " * 10 + "4 " * 10 + "2 " * 10 + "0 " * 5
    path.write_text(f"box 10 20 1 861 {box}-1\nleaf 2 60 10 1.0 176\n{triangle}\n-1\n")


def coefficients(path):
    path.write_text("#CONST 1 1 1 0\n#HARMO 2\n1\n 1 0 0 5e-1\n 0 0 0 0\nb\n 1 0 0 1\n .1 0 0 .1\n")


def ome(path):
    labels = np.pad(np.ones((2, 5, 5), "u1"), [(0, 0), (2, 2), (2, 2)])
    tifffile.imwrite(path, labels, metadata={"axes": "TYX", "PhysicalSizeX": 2, "PhysicalSizeY": 2})


def xenium_table():
    rows = [(name, *point) for name, ring in RINGS.items() for point in [*ring, ring[0]]]
    table = pd.DataFrame(rows, columns=["cell_id", "vertex_x", "vertex_y"])
    return table.astype({"vertex_x": "f4", "vertex_y": "f4"})


def xenium(path):
    table = xenium_table()
    if path.suffix == ".parquet":  # early versions store the names as bytes
        table.assign(cell_id=table["cell_id"].map(str.encode)).to_parquet(path)
    else:
        path.write_bytes(gzip.compress(table.to_csv(index=False).encode(), mtime=0))


def merscope(path):
    rows = [
        (3 * n + z, 10**18 + n, z, shapely.MultiPolygon([shapely.Polygon(ring)]).wkb, 1.5 * z)
        for n, ring in enumerate(RINGS.values())
        for z in range(3)
    ]
    table = pd.DataFrame(rows, columns=["ID", "EntityID", "ZIndex", "Geometry", "ZLevel"])
    table.to_parquet(path, compression=None)


def listed(path):
    cells = [str(ring.tolist()) for ring in RINGS.values()]
    pd.DataFrame({"name": list(RINGS), "points": cells}).to_csv(path, index=False)


def matlab(path):
    cells = np.empty(2, object)
    cells[:] = BOX, TRIANGLE
    variables = {"B": cells, "about": {"by": "me", "scale": 2.5}}
    scipy.io.savemat(path, variables, do_compression="packed" in path.name)


def nifti(path):
    """Of 40 by 20 voxels on slice 1, and 15 by 10 on slice 2."""
    volume = np.zeros((44, 34, 3), "u1")
    volume[2:42, 1:21, 1] = 1
    volume[5:20, 22:32, 2] = 4
    nibabel.Nifti1Image(volume, np.diag([-0.5, 2, 3, 1])).to_filename(path)


def structure_set(structures, syntax=pydicom.uid.ImplicitVRLittleEndian):
    """From each structure's list of `(N, 3)` contours."""
    data = pydicom.Dataset()
    data.SOPClassUID = pydicom.uid.RTStructureSetStorage
    data.SOPInstanceUID = "1.2.3"
    data.Modality = "RTSTRUCT"
    data.StructureSetROISequence = [pydicom.Dataset() for _ in structures]
    data.ROIContourSequence = [pydicom.Dataset() for _ in structures]
    for n, (name, contours) in enumerate(structures.items()):
        data.StructureSetROISequence[n].ROIName = name
        data.StructureSetROISequence[n].ROINumber = 10 - n
        data.ROIContourSequence[n].ReferencedROINumber = 10 - n
        data.ROIContourSequence[n].ContourSequence = [pydicom.Dataset() for _ in contours]
        for contour, points in zip(data.ROIContourSequence[n].ContourSequence, contours):
            contour.ContourGeometricType = "CLOSED_PLANAR" if len(points) > 1 else "POINT"
            contour.NumberOfContourPoints = len(points)
            contour.ContourData = np.round(points, 4).ravel().tolist()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = syntax
    return data


def dicom(path):
    structures = {name: [np.c_[ring, [-7.5] * len(ring)]] for name, ring in RINGS.items()}
    structure_set(structures).save_as(path, enforce_file_format=True)


def overlay(path, pixels=None):
    rois = [roifile.ImagejRoi.frompoints(ring, name=name).tobytes() for name, ring in RINGS.items()]
    pixels = np.pad(np.full((6, 6), 3), 2) if pixels is None else pixels
    metadata = {"Overlays": rois, "ROI": rois[-1], "unit": "um"}
    tifffile.imwrite(path, pixels.astype("u1"), imagej=True, resolution=(2, 2), metadata=metadata)


WRITERS = {
    "xenium.csv.gz": xenium,
    "xenium.parquet": xenium,
    "merscope.parquet": merscope,
    "listed.csv": listed,
    "plain.mat": matlab,
    "packed.mat": matlab,
    "a.nii": nifti,
    "a.nii.gz": nifti,
    "a.dcm": dicom,
    "overlay.tif": overlay,
    "coco.json": coco,
    "runs.json": run_lengths,
    "labelme.json": labelme,
    "qupath.geojson": qupath,
    "yolo.txt": yolo,
    "napari.csv": napari,
    "a.svg": svg,
    "a.wkt": wkt,
    "wkt.csv": wkt_table,
    "a.shp": esri,
    "a.dbf": esri,
    "a.chc": chain_codes,
    "a.nef": coefficients,
    "a.ome.tif": ome,
}
