"""The program that geo.py starts: ``python _run_gmsh.py script.geo mesh.msh '{"h": 0.1}'``.

It imports nothing of the package, because that would start MPI.
"""

import json
import os
import sys
import threading


def main(script: str, output: str, numbers: str) -> None:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f"Error: {error} (install gmsh, and the OpenGL and X libraries that it needs)")

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.NumThreads", 1)  # more threads give a different mesh each time
    for name, value in json.loads(numbers).items():
        gmsh.parser.setNumber(name, [value])
    gmsh.merge(script)
    dim = gmsh.model.getDimension()
    # A script that meshes by itself may also have refined or recombined the result.
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)

    if not gmsh.model.getPhysicalGroups(dim):
        gmsh.option.setNumber("Mesh.SaveAll", 1)
    elif not gmsh.option.getNumber("Mesh.SaveAll"):
        entities = gmsh.model.getEntities(dim)
        if unused := [e[1] for e in entities if not len(gmsh.model.getPhysicalGroupsForEntity(*e))]:
            print(
                f"Note: The {'volumes' if dim == 3 else 'surfaces'} {unused} are in no physical "
                "group, so Gmsh leaves them out. To keep them, set Mesh.SaveAll = 1.",
                flush=True,
            )
    gmsh.option.setNumber("Mesh.Format", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(output)


def end_with_parent() -> None:
    """The parent holds standard input open for as long as it lives."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=end_with_parent, daemon=True).start()
    main(*sys.argv[1:])
