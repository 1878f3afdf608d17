"""The steps around a CT solve: simulation, preparation, the centre of rotation and filtered back projection."""
