"""Result files, read without the code that wrote them."""

import meshio


def read_vtu(path):
    """The arrays of a file of one kind of cell, as meshio reads them."""
    grid = meshio.read(path)
    (cells,) = grid.cells
    arrays = grid.point_data | {name: array for name, (array,) in grid.cell_data.items()}
    return arrays | {"Points": grid.points, "cells": cells.data, "type": cells.type}
