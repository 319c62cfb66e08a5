def train():
    from torchpdhg.training.cli import main
    main()
