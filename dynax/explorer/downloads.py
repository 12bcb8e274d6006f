"""The files that the page's buttons give."""

from base64 import b64encode
from io import BytesIO

from matplotlib.figure import Figure

from dynax.diagrams.results import DiagramData
from dynax.names import in_spreadsheet
from dynax.plots.diagram import plot_diagram
from dynax.plots.style import FIGURE_SIZE
from dynax.storage.tables import diagram_frame

FILES = {"Figure": "diagram.pdf", "Data": "branches.csv"}


def file_of_diagram(what: str, found: DiagramData, state: str | None) -> str:
    """As an address that holds the file itself."""
    buffer = BytesIO()
    if what == "Figure":
        figure = Figure(figsize=FIGURE_SIZE, layout="constrained")
        plot_diagram(found, state, figure.add_subplot())
        figure.savefig(buffer, format="pdf")
    else:
        diagram_frame(found, "branches").rename(columns=in_spreadsheet).to_csv(buffer, index=False)
    return f"data:application/octet-stream;base64,{b64encode(buffer.getvalue()).decode()}"
