# The shipped regularizer="learned". Pass the images with --data.train_dir; its card names the ones it was trained on.
seed_everything: 0
model:
  learning_rate: 1.5e-3
  model:
    class_path: torchpdhg.nn.LearnedRegularizer
    init_args:
      width: 64
      rounds: 3
      memory: true
data:
  class_path: torchpdhg.training.InverseData
  init_args:
    patch_size: 96
    batch_size: 3
    epoch_steps: 1000
trainer:
  default_root_dir: runs/learned
  max_steps: 24000
  gradient_clip_val: 1.0
