# The shipped ct-ellipses: Adler and Öktem's case of 128² ellipses from 30 noisy views. It needs no data.
seed_everything: 0
model:
  learning_rate: 5.0e-3
  loss: log_mse
  model:
    class_path: torchpdhg.nn.CTReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.LearnedPrimalDual
        init_args: {iterations: 10, width: 24, memory: 3, dual_memory: 1, dual_width: 0, data_steps: 3}
data:
  class_path: torchpdhg.training.EllipseData
  init_args:
    batch_size: 1
    epoch_steps: 1000
trainer:
  default_root_dir: runs/ct-ellipses
  max_steps: 6000
  gradient_clip_val: 1.0
  precision: bf16-mixed
