# The pretrained denoiser's second stage: --config denoise --config denoise-finish.
# PSNR pools a whole image's error, and so does this loss; the first stage's favours flat crops.
seed_everything: 1
model:
  start_from: runs/denoise
  loss: log_mean
  sigma_power: 1.2
  learning_rate: 0.04
  scalar_learning_rate: 0.02
trainer:
  max_steps: 8500
