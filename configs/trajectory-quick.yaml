# Bends 8 golden-angle spokes for TV reconstruction, on random ellipse phantoms with simulated coils.
seed_everything: 0
model:
  optimizer: adam
  operator_learning_rate: 0.3
  loss: log_mse
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        class_path: torchpdhg.nn.SolverLayer
        init_args:
          regularizer: {class_path: torchpdhg.functions.L21, init_args: {dim: [1, 2]}}
          operator: {class_path: torchpdhg.operators.Gradient}
          weight: 0.01
          iterations: 15
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    trajectory:
      class_path: torchpdhg.nn.LearnedTrajectory
      init_args: {shape: [64, 64], start: 8, speed: 1.5, curvature: 0.25}
    coils: 4
    noise: [0.002, 0.01]
    batch_size: 1
    epoch_steps: 75
trainer:
  default_root_dir: runs/trajectory-quick
  max_steps: 150
