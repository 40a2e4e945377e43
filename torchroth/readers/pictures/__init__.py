"""Pixels from files and arrays, and the objects in masks and label images."""

from torchroth.readers.pictures.pages import load_picture
from torchroth.readers.pictures.planes import Picture

__all__ = ["Picture", "load_picture"]
