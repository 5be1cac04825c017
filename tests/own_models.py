"""Models as a user would write them."""

from torch import nn


class Plain(nn.Module):
    def __init__(self, n_features, n_classes, width=8, dropout=0.0):
        super().__init__()
        layers = [nn.Linear(n_features, width), nn.BatchNorm1d(width), nn.ReLU(), nn.Dropout(dropout)]
        self.layers = nn.Sequential(nn.Flatten(), *layers, nn.Linear(width, n_classes))

    def forward(self, x):
        return self.layers(x)


class Buggy(Plain):
    def forward(self, x):
        raise ZeroDivisionError("a user's bug")
