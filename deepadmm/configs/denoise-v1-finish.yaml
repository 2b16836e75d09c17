# The second training stage of the pretrained model denoise-v1.
# Use it as --config denoise-v1 --config denoise-v1-finish.
# Like PSNR, this loss averages the error before it takes the logarithm. The loss of the first stage
# favours flat crops.
seed_everything: 1
model:
  start_from: runs/denoise-v1
  loss: log_mean
  sigma_power: 1.2
  learning_rate: 0.04
  scalar_learning_rate: 0.02
trainer:
  max_steps: 8500
