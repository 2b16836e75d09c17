# The grey denoiser's second stage: --config denoise-grey --config denoise-grey-finish.
seed_everything: 1
model:
  start_from: runs/denoise-grey
  learning_rate: 0.006
  scalar_learning_rate: 0.004
  context_learning_rate: 0.002
data:
  batch_size: 6
  crop: 80
trainer:
  max_steps: 21000
