# A small learned primal-dual network for CT from 16 views, on random ellipses.
seed_everything: 0
model:
  learning_rate: 3.0e-3
  model:
    class_path: torchpdhg.nn.Reconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.LearnedPrimalDual
        init_args: {iterations: 5, width: 24, stride: 2, memory: 3}
data:
  class_path: torchpdhg.training.CTData
  init_args:
    views: 16
    batch_size: 4
    epoch_steps: 200
trainer:
  default_root_dir: runs/ct-quick
  max_steps: 800
  gradient_clip_val: 1.0
