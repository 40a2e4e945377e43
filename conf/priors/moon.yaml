# Crescents: torchroth.process.presets.moon
process: moon
