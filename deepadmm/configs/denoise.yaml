renamed_to: denoise-v1
