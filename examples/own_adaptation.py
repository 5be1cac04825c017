"""Adapt a network to the unlabelled windows of the test subject, by a domain adversary. The data is simulated.

The method is that of Ganin et al. (2016), with the training and the test windows as the two domains.
"""

import lightning
import torch
from own_epochs import read_epochs
from torch import nn
from torch.nn import functional as F

import emonet


class Adversarial(lightning.LightningModule):
    def __init__(self, n_features, n_classes, width=16, reversal=0.1):
        super().__init__()
        self.encoder = nn.Sequential(nn.Flatten(), nn.Linear(n_features, width), nn.ReLU())
        self.classifier = nn.Linear(width, n_classes)
        self.adversary = nn.Linear(width, 2)
        self.reversal = reversal

    def forward(self, x):
        return self.classifier(self.encoder(x))

    def training_step(self, batch):
        x, y, extras = batch
        source = self.encoder(x)
        target = self.encoder(extras["unlabelled"])

        codes = torch.cat([source, target])
        domains = torch.cat([y.new_zeros(len(source)), y.new_ones(len(target))])
        # These have the values of the codes, but the encoder gets their gradient reversed.
        reversed_codes = (1 + self.reversal) * codes.detach() - self.reversal * codes
        return F.cross_entropy(self.classifier(source), y) + F.cross_entropy(self.adversary(reversed_codes), domains)


if __name__ == "__main__":
    settings = {"model__lr": 0.02, "trainer__max_epochs": 6, "validation__use": 0}
    print(emonet.evaluate(read_epochs(), model=Adversarial, model__extras=["unlabelled"], **settings))
