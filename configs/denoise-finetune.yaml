# Fine-tunes a denoiser on your files, and is the default for one named by --model.model. Pass --data.train_dir,
# with --data.target_dir for their clean partners, or --data.noisy true if there are none.
seed_everything: 0
model:
  learning_rate: 2.0e-4
  model: denoise-lpd
data:
  class_path: torchpdhg.training.DenoiseData
  init_args:
    patch_size: 64
    batch_size: 4
    epoch_steps: 200
trainer:
  default_root_dir: runs/denoise-finetune
  max_steps: 1000
  gradient_clip_val: 1.0
