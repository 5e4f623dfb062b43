"""The light model, which predicts the distribution of a PMT's charge and time from its geometry to a track."""
