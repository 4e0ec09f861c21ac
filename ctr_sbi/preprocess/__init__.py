"""From a slit as it was read to one that a network takes: despiked, binned, cut, selected."""
