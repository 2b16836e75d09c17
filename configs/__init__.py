"""The training and sweep configs that ship with deepadmm."""
