"""Networks that are trained on non-Cartesian scans."""

import torch

import torchpdhg as pdhg
from tests.support.trajectories import IMAGE, MAPS, SHAPE
from torchpdhg.mri import density_compensation, radial_trajectory, simulate_coils
from torchpdhg.operators import NUFFT, Coils


def test_an_unrolled_network_trains_with_it():
    t = radial_trajectory(SHAPE, 8)
    A = NUFFT(t, SHAPE, weights=density_compensation(t, SHAPE)) @ Coils(MAPS)
    network = pdhg.nn.LearnedPrimalDual(2, width=8, complex_valued=True, data_steps=3)
    model, x, losses = pdhg.nn.Reconstructor(network), IMAGE[None, None].cfloat(), []
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(15):
        optimiser.zero_grad()
        losses.append((model(A(x), A) - x).abs().square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]


def test_lightning_and_unrolled_pdhg_take_it_too(tmp_path):
    import lightning

    from torchpdhg.training import OperatorData, Reconstruction

    t = radial_trajectory((24, 24), 8)
    A = NUFFT(t, (24, 24), weights=density_compensation(t, (24, 24))) @ Coils(simulate_coils((24, 24), 2))
    model = pdhg.nn.Reconstructor(pdhg.nn.UnrolledPDHG(iterations=2))
    before = [weight.clone() for weight in model.parameters()]
    trainer = lightning.Trainer(max_steps=2, default_root_dir=tmp_path, enable_progress_bar=False, accelerator="cpu")
    trainer.fit(Reconstruction(model), OperatorData(A, 24, complex_valued=True, batch_size=2))
    assert any(
        not torch.equal(old, new) and new.isfinite().all() for old, new in zip(before, model.parameters(), strict=True)
    )
