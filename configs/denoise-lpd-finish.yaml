# The last of three stages of the shipped denoise-lpd, with --model.model runs/denoise-lpd/model.pt. Pass the images
# with --data.train_dir; the card names them.
seed_everything: 2
model:
  learning_rate: 6.0e-4
  model: denoise-lpd
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    patch_size: 112
    batch_size: 4
    epoch_steps: 1000
    noise: [10, 45]
    val_fraction: 0.03
trainer:
  default_root_dir: runs/denoise-lpd-finish
  max_steps: 10000
  gradient_clip_val: 1.0
  precision: bf16-mixed
