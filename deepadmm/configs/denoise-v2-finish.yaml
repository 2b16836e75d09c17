# The second training stage of the pretrained model denoise-v2.
# Use it as --config denoise-v2 --config denoise-v2-finish.
seed_everything: 1
model:
  start_from: runs/denoise-v2
  learning_rate: 0.006
  scalar_learning_rate: 0.004
  context_learning_rate: 0.002
data:
  batch_size: 6
  crop: 80
trainer:
  max_steps: 21000
