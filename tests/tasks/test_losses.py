import numpy as np
import pytest
import torch

from cbp_compress.tasks.losses import ClassLoss, distillation_loss


def test_distillation_loss():
    teacher = torch.tensor([[0.25, 0.75]]).log() * 2
    expected = 4 * (0.25 * np.log(0.5) + 0.75 * np.log(1.5))
    assert distillation_loss(torch.zeros(1, 2), teacher, 2).item() == pytest.approx(expected)


def test_probabilities_give_the_loss_of_their_logits():
    student, teacher = torch.randn(2, 4, 3)
    expected = ClassLoss().divergence(student, teacher)
    torch.testing.assert_close(ClassLoss("probabilities").divergence(student.softmax(1), teacher.softmax(1)), expected)
    alone = sum(ClassLoss().divergence(student[:, [i]], teacher[:, [i]]) for i in range(3))
    torch.testing.assert_close(ClassLoss("sigmoids").divergence(student.sigmoid(), teacher.sigmoid()), alone)
