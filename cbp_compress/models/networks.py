"""The networks that are recognised but are not in torchvision."""

import torch
import torch.nn.functional as F
import torchvision
from torch import Tensor, nn


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, projection: bool) -> None:
        super().__init__()
        self.new_channels = outputs - inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, 2 if self.new_channels else 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample = None
        if projection and self.new_channels:
            self.downsample = nn.Sequential(nn.Conv2d(inputs, outputs, 1, 2, bias=False), nn.BatchNorm2d(outputs))

    def forward(self, x: Tensor) -> Tensor:
        y = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(x)), inplace=True)))
        if self.downsample is not None:
            x = self.downsample(x)
        elif self.new_channels:
            side = self.new_channels // 2
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, side, side))
        return F.relu(y + x, inplace=True)


class CifarResNet(nn.Module):
    """He et al. (2016), section 4.2, with parameter-free shortcuts, or with 1×1 projections."""

    def __init__(self, depth: int, num_classes: int = 10, projection: bool = False) -> None:
        super().__init__()

        def stage(inputs: int, outputs: int) -> nn.Sequential:
            return nn.Sequential(
                *(_Block(outputs if i else inputs, outputs, projection) for i in range((depth - 2) // 6))
            )

        self.conv1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = stage(16, 16), stage(16, 32), stage(32, 64)
        self.linear = nn.Linear(64, num_classes)

    def forward(self, x: Tensor) -> Tensor:
        x = F.relu(self.bn1(self.conv1(x)), inplace=True)
        logits: Tensor = self.linear(self.layer3(self.layer2(self.layer1(x))).mean((2, 3)))
        return logits


class _Plain(nn.Module):
    features: nn.Module
    classifier: nn.Module

    def forward(self, x: Tensor) -> Tensor:
        logits: Tensor = self.classifier(self.features(x).flatten(1))
        return logits


def _unit(inputs: int, outputs: int, kernel: int = 3, stride: int = 1, *, bias: bool) -> list[nn.Module]:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, min(kernel // 2, 2), bias=bias)
    return [conv, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class AlexNetBN(_Plain):
    """torchvision's AlexNet with BatchNorm after every hidden layer, as in the paper."""

    def __init__(self, num_classes: int = 1000) -> None:
        super().__init__()
        self.features = nn.Sequential(
            *_unit(3, 64, 11, 4, bias=True),
            nn.MaxPool2d(3, 2),
            *_unit(64, 192, 5, bias=True),
            nn.MaxPool2d(3, 2),
            *_unit(192, 384, bias=True),
            *_unit(384, 256, bias=True),
            *_unit(256, 256, bias=True),
            nn.MaxPool2d(3, 2),
        )
        hidden = [
            layer
            for inputs in (256 * 6 * 6, 4096)
            for layer in (nn.Dropout(), nn.Linear(inputs, 4096), nn.BatchNorm1d(4096), nn.ReLU(inplace=True))
        ]
        self.classifier = nn.Sequential(*hidden, nn.Linear(4096, num_classes))


class DemoNet(_Plain):
    """Five convolutions without shortcuts, for 28 × 28 grey images."""

    def __init__(self, num_classes: int = 10) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Sequential(*_unit(1, 32, bias=False), nn.MaxPool2d(2)),
            nn.Sequential(*_unit(32, 64, bias=False)),
            nn.Sequential(*_unit(64, 64, bias=False), nn.MaxPool2d(2)),
            nn.Sequential(*_unit(64, 128, bias=False)),
            nn.Sequential(*_unit(128, 128, bias=False)),
            nn.AdaptiveAvgPool2d(1),
        )
        self.classifier = nn.Linear(128, num_classes)


class _MaximumAndMean(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x.amax((2, 3), keepdim=True), x.mean((2, 3), keepdim=True)], 1)


class FastaiResNet(nn.Sequential):
    """As fastai's vision_learner builds it. Version 1 of fastai gave the head's layers biases."""

    def __init__(self, depth: int, num_classes: int = 1000, bias: int = 0) -> None:
        resnet = torchvision.models.get_model(f"resnet{depth}")
        pooled, hidden = 2 * resnet.fc.in_features, 512
        head = nn.Sequential(
            *(_MaximumAndMean(), nn.Flatten()),
            *(nn.BatchNorm1d(pooled), nn.Dropout(), nn.Linear(pooled, hidden, bool(bias)), nn.ReLU()),
            *(nn.BatchNorm1d(hidden), nn.Dropout(), nn.Linear(hidden, num_classes, bool(bias))),
        )
        super().__init__(nn.Sequential(*list(resnet.children())[:-2]), head)
