# The pretrained JPEG model's second stage: --config jpeg --config jpeg-finish.
# PSNR pools a whole image's error, and so does this loss; the first stage's favours flat crops.
seed_everything: 1
model:
  start_from: runs/jpeg
  loss: log_mean
  learning_rate: 0.03
  scalar_learning_rate: 0.02
trainer:
  max_steps: 3000
