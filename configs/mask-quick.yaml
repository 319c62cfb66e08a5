# Learns which 40 of 160 columns to sample for TV reconstruction, on random ellipse phantoms with simulated coils.
seed_everything: 0
model:
  optimizer: adam
  operator_learning_rate: 0.2
  loss: log_mse
  model:
    class_path: torchpdhg.nn.MRIReconstructor
    init_args:
      network:
        # The weight is high and fixed, so that these few iterations converge. Short of that, low frequencies win.
        class_path: torchpdhg.nn.SolverLayer
        init_args:
          regularizer: {class_path: torchpdhg.functions.L21, init_args: {dim: [1, 2]}}
          operator: {class_path: torchpdhg.operators.Gradient}
          weight: 0.008
          iterations: 30
data:
  class_path: torchpdhg.training.MRIData
  init_args:
    mask:
      class_path: torchpdhg.nn.LearnedMask
      init_args: {shape: [1, 160], acceleration: 4, centre: 6}
    rows: 4
    noise: [0.002, 0.01]
    batch_size: 4
    epoch_steps: 400
trainer:
  default_root_dir: runs/mask-quick
  max_steps: 1200
