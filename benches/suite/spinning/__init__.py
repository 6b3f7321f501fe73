"""twillfs beside btrfs on a model of spinning disks, where every seek costs time."""
