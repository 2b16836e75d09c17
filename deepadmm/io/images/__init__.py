"""Reading and writing PNG, JPEG, TIFF, BMP, WebP and HEIC files as float images."""

from deepadmm.io.images.reading import READ_SUFFIXES, image_size, list_images, read_image
from deepadmm.io.images.stored import StoredImage
from deepadmm.io.images.writing import FORMATS, check_writable, write_image

__all__ = [
    "FORMATS",
    "READ_SUFFIXES",
    "StoredImage",
    "check_writable",
    "image_size",
    "list_images",
    "read_image",
    "write_image",
]
