"""The stages that may follow the combiner, in a pass each over the same rounds."""
