# The pretrained denoiser's second stage: give it after denoise, with model.start_from set.
# PSNR pools a whole image's error, and so does this loss; the first stage's favours flat crops.
seed_everything: 1
model:
  loss: log_mean
  sigma_power: 1.2
  learning_rate: 0.04
  scalar_learning_rate: 0.02
trainer:
  max_steps: 8500
