renamed_to: denoise-v1-finish
model: {start_from: runs/denoise}
