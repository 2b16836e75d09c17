renamed_to: denoise-v2
