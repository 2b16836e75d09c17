renamed_to: jpeg-v1
