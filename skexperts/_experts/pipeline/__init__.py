"""Transformers in a stream: inside one expert, or shared by a whole ensemble."""
