# The shipped denoise-colour, which builds on denoise-lpd. Pass the images with --data.train_dir; its card names them.
seed_everything: 0
model:
  learning_rate: 2.0e-3
  model:
    class_path: torchpdhg.nn.ColourDenoiser
    init_args:
      grey: denoise-lpd
      network:
        class_path: torchpdhg.nn.CNN
        init_args: {inputs: 6, outputs: 3, width: 48, depth: 6, stride: 2}
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    channels: 3
    patch_size: 64
    batch_size: 4
    epoch_steps: 1250
    noise: [5, 50]
    val_fraction: 0.015
trainer:
  default_root_dir: runs/denoise-colour
  max_steps: 5000
  precision: bf16-mixed
  gradient_clip_val: 1.0
