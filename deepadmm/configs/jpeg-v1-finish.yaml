# The second training stage of the pretrained model jpeg-v1.
# Use it as --config jpeg-v1 --config jpeg-v1-finish.
# Like PSNR, this loss averages the error before it takes the logarithm. The loss of the first stage
# favours flat crops.
seed_everything: 1
model:
  start_from: runs/jpeg-v1
  loss: log_mean
  learning_rate: 0.03
  scalar_learning_rate: 0.02
trainer:
  max_steps: 3000
