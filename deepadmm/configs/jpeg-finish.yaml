renamed_to: jpeg-v1-finish
model: {start_from: runs/jpeg}
