"""Files in, validated cases out."""

from jaxeq.formats.case_file import load, read_feeder, read_road_network, read_trips

__all__ = ["load", "read_feeder", "read_road_network", "read_trips"]
