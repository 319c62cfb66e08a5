# Fine-tunes denoise-lpd. With --model.model runs/denoise-lpd-start/model.pt it is the second stage of the shipped
# weights. Pass the images with --data.train_dir; the card names them.
seed_everything: 1
model:
  learning_rate: 1.0e-3
  model: denoise-lpd
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    patch_size: 80
    batch_size: 5
    epoch_steps: 1000
    noise: [5, 50]
    val_fraction: 0.03
trainer:
  default_root_dir: runs/denoise-lpd
  max_steps: 13000
  gradient_clip_val: 1.0
