# The pretrained JPEG model's second stage: give it after jpeg, with model.start_from set.
# PSNR pools a whole image's error, and so does this loss; the first stage's favours flat crops.
seed_everything: 1
model:
  loss: log_mean
  learning_rate: 0.03
  scalar_learning_rate: 0.02
trainer:
  max_steps: 3000
