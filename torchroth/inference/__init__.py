"""The sampler. Internal: use torchroth.fit."""
