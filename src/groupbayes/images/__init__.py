"""Volumes and surfaces, as stacks of voxels."""
