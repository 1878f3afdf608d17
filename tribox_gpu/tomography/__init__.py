"""All of CT: geometry, projectors, preparation, alignment, filtered back projection and the model."""
