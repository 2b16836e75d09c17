renamed_to: denoise-v2-finish
model: {start_from: runs/denoise-grey}
