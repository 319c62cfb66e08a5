# The shipped mri-lpd. Pass the volumes with --data.train_dir and --data.val_dir; its card names them.
seed_everything: 0
model:
  learning_rate: 2.0e-3
  loss: log_mse
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.LearnedPrimalDual
        init_args:
          iterations: 8
          width: 40
          depth: 4
          stride: 2
          memory: 2
          dual_memory: 1
          complex_valued: true
          data_steps: 3
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    width: 256
    rows: 24
    batch_size: 2
    epoch_steps: 500
    accelerations: [4, 4, 4, 4, 8]
    val_every: 12
trainer:
  default_root_dir: runs/mri-lpd
  max_steps: 3500
  gradient_clip_val: 1.0
