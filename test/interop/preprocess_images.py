"""Saves what transformers makes of each picture: preprocess_images.py CONFIG_FOLDER... -- PICTURE..."""
import sys

import numpy
from transformers import AutoImageProcessor
from transformers.image_utils import load_image

split = sys.argv.index("--")
for folder in sys.argv[1:split]:
    processor = AutoImageProcessor.from_pretrained(folder, use_fast=False)
    for index, path in enumerate(sys.argv[split + 1 :]):
        numpy.save(f"{folder}/{index}.npy", processor(load_image(path), return_tensors="np").pixel_values)
