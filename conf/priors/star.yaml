# Five-armed stars: torchroth.process.presets.star
process: star
