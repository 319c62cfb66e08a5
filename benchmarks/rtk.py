"""RTK's projector and FDK, in the conventions of `ConeBeam`."""

import math

import numpy as np
import torch


class RTK:
    """RTK turns round its y axis, which is our Z. Its x is our W, and its z our H."""

    def __init__(self, A):
        import itk

        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.itk, self.rtk, self.A, self.kind = itk, itk.RTK, A, itk.Image[itk.F, 3]
        self.geometry = self.rtk.ThreeDCircularProjectionGeometry.New()
        for angle in A.angles.tolist():
            self.geometry.AddProjection(A.source_distance, A.source_distance + A.detector_distance, math.degrees(angle))

    def _image(self, array, spacing, middle):
        image = self.itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing([float(step) for step in spacing])
        image.SetOrigin([-float(step * index) for step, index in zip(spacing, middle, strict=True)])
        return image

    def _volume(self, x):
        _, height, width = self.A.shape
        middle = (width - 1) / 2, self.A.centre_slice, (height - 1) / 2
        return self._image(x.transpose(0, 1).numpy(), [self.A.pixel] * 3, middle)

    def _views(self, y):
        return self._image(y.numpy(), [*self.A.detector_pixel[::-1], 1], [self.A.centre, self.A.centre_row, 0])

    def _run(self, stage, *inputs):
        for index, image in enumerate(inputs):
            stage.SetInput(index, image)
        stage.SetGeometry(self.geometry)
        stage.Update()
        return torch.from_numpy(self.itk.array_from_image(stage.GetOutput()))

    def project(self, x):
        blank = self._views(torch.zeros(len(self.A.angles), *self.A.detector_shape))
        return self._run(
            self.rtk.JosephForwardProjectionImageFilter[self.kind, self.kind].New(), blank, self._volume(x)
        )

    def fdk(self, y, short=False):
        if short:
            y = self._run(self.rtk.ParkerShortScanImageFilter[self.kind].New(), self._views(y))
        stage = self.rtk.FDKConeBeamReconstructionFilter[self.kind].New()
        return self._run(stage, self._volume(torch.zeros(self.A.shape)), self._views(y)).transpose(0, 1)
