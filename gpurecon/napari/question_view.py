"""The picture of a question: its crop from above and from the side, bare and with each answer."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import QLineF, QPointF, QRectF, QSize, Qt, QTimer, Signal
from qtpy.QtGui import QColor, QFont, QImage, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from gpurecon.errors import GpureconError
from gpurecon.proofreading.crops import Crop, Projection, Window
from gpurecon.proofreading.keys import FIBRE_LETTERS
from gpurecon.proofreading.letters import BADGE_RADIUS, place_letters
from gpurecon.proofreading.ruler import Ruler
from gpurecon.proofreading.sketch import Answer, Sketch
from gpurecon.proofreading.wording import LEGEND, Wording

_COLOURS = ("#00e5ff", "#ff9500", "#ff4dff", "#7dff4d")  # of the groups of connected pieces
_OTHER_CABLE, _PICK = QColor(110, 130, 255, 190), "yellow"
_RING, _BACKING = "#ffff78", QColor(0, 0, 0, 170)  # the second lies under text on a picture
_BARE_LETTER = "#ffe94d"  # over the image alone, where white would be lost on a fibre
_LEAST_BADGE = 9  # the radius in pixels that holds a letter
_HEADER, _CAPTION, _FOOTER, _GAP = 100, 30, 66, 6  # heights in pixels
_STRIP = 18  # the height in pixels of a line of small text
_LEAST_FONT = 8  # pixels
_ARROW_GAP, _ARROW_LENGTH = 7, 14  # in pixels; the gap is between the arrowhead and its join
_BAR_SHARE = 0.3  # of a picture's width, the most that its scale bar takes
_RING_SHARE = 0.2  # of the window's radius
_POLL_MS = 10
_WRAPPED = Qt.TextFlag.TextWordWrap | Qt.AlignmentFlag.AlignCenter


@dataclass(frozen=True)
class Shown:
    """All that the view draws.

    ``label`` numbers the question and gives its cable at risk, which ``risk`` explains.
    ``spacing`` is `TracedImage.spacing`.
    """

    label: str
    risk: str
    wording: Wording
    sketch: Sketch
    window: Window
    spacing: np.ndarray
    ruler: Ruler
    crop: Future[Crop]


@dataclass(frozen=True)
class _Cell:
    """One square picture: where it is, what it projects, and the answer that is drawn over it."""

    square: QRectF
    shown: Shown
    projection: Projection
    letters: np.ndarray  # from `place_letters`
    answer: Answer | None

    @property
    def zoom(self) -> np.ndarray:
        """Pixels to a voxel, along z, y and x."""
        return np.asarray(self.shown.spacing * self.square.width() / (2 * self.shown.window.radius))

    def pixel(self, voxel: Any) -> QPointF:
        down, across, _ = ((voxel - self.shown.window.centre) * self.zoom)[[*self.projection.axes]]
        return self.square.center() + QPointF(across, down)

    def voxel(self, pixel: QPointF) -> np.ndarray | None:
        axes, offset = list(self.projection.axes[:2]), pixel - self.square.center()
        centre = np.array(self.shown.window.centre)[axes]
        return self.projection.voxel_at(*(centre + (offset.y(), offset.x()) / self.zoom[axes]))


class QuestionView(QWidget):
    """Draws a `Shown`. Clicks are reported as the voxel that is seen there."""

    clicked, double_clicked, zoomed = Signal(object), Signal(object), Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.shown: Shown | None = None
        self.message = "Press Run, or open an SWC file and press Correct that one."
        self.picks = np.zeros((0, 3))  # voxels
        self.hides_lines = self.is_turned = False
        self._projections: list[Projection] = []
        self._letters: list[np.ndarray] = []  # for each projection
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._project)
        self.setMinimumSize(480, 400)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)

    @property
    def has_picture(self) -> bool:
        """Whether the crop has arrived."""
        return bool(self._projections)

    def present(self, shown: Shown | None, message: str = "Reading the image …") -> None:
        """Show a question, with ``message`` until its crop is there."""
        self.shown, self.message, self._projections = shown, message, []
        self._timer.start(_POLL_MS)
        self._project()
        self.update()

    def toggle_lines(self) -> None:
        self.hides_lines = not self.hides_lines
        self.update()

    def turn(self) -> None:
        self.is_turned = not self.is_turned
        self._project()

    def cells(self) -> Iterator[_Cell]:
        """Yield the pictures, row by row."""
        if (shown := self.shown) is None:
            return
        answers = (None, *shown.sketch.answers)
        for row, projection in enumerate(self._projections):
            for column, answer in enumerate(answers):
                square = self._square(row, column, len(answers))
                yield _Cell(square, shown, projection, self._letters[row], answer)

    def sizeHint(self) -> QSize:
        return QSize(960, 780)

    def paintEvent(self, _: Any) -> None:
        with QPainter(self) as painter:
            painter.setRenderHints(
                QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform
            )
            painter.fillRect(self.rect(), QColor("#1b1e24"))
            if self.shown is not None:
                self._paint_words(painter, self.shown)
            if not self.has_picture:
                _write(painter, QRectF(self.rect()), self.message, 15)
            for cell in self.cells():
                painter.setClipRect(cell.square)
                _paint_image(painter, cell)
                _paint_scale(painter, cell)
                if not self.hides_lines:
                    _paint_cable(painter, cell)
                    _paint_marks(painter, cell, self.picks)

    def mousePressEvent(self, event: Any) -> None:
        self._report(self.clicked, event)

    def mouseDoubleClickEvent(self, event: Any) -> None:
        self._report(self.double_clicked, event)

    def wheelEvent(self, event: Any) -> None:
        self.zoomed.emit(event.angleDelta().y())

    def _report(self, signal: Any, event: Any) -> None:
        pixel = QPointF(event.position() if hasattr(event, "position") else event.pos())
        cell = next((cell for cell in self.cells() if cell.square.contains(pixel)), None)
        if cell is not None and (voxel := cell.voxel(pixel)) is not None:
            signal.emit(voxel)

    def _project(self) -> None:
        """Make the projections, once the crop has been read."""
        if self.shown is not None and not self.shown.crop.done():
            return
        self._timer.stop()
        if self.shown is not None:
            sketch = self.shown.sketch
            try:
                crop = self.shown.crop.result()
            except GpureconError as error:
                self.message = str(error)
            else:
                views = [(1, 2, 0), sketch.side_axes(self.is_turned)]
                views = views[:1] if len(crop.pixels) == 1 else views
                self._projections = [
                    crop.project(axes, sketch.slab(axes[2]), sketch.cores) for axes in views
                ]
                self._letters = place_letters(
                    sketch, self._projections, self.shown.window, self.shown.spacing
                )
        self.update()

    def _square(self, row: int, column: int, columns: int) -> QRectF:
        height = self.height() - _HEADER - _CAPTION - _FOOTER
        pitch = min(self.width() / columns, height / max(len(self._projections), 1))
        left = (self.width() - columns * pitch + _GAP) / 2 + column * pitch
        return QRectF(left, _HEADER + _CAPTION + row * pitch, pitch - _GAP, pitch - _GAP)

    def _paint_words(self, painter: QPainter, shown: Shown) -> None:
        width, wording = self.width(), shown.wording
        label = f"{shown.label}, which is\n{shown.risk}" if shown.risk else shown.label
        _write(painter, QRectF(0, 0, width, 34), label, 13, colour="#aab0bb")
        _write(painter, QRectF(_GAP, 34, width - 2 * _GAP, 38), wording.title, 20, is_bold=True)
        _write(painter, QRectF(0, 72, width, _HEADER - 72), wording.details, 13)
        captions = ("The image alone", *wording.captions)
        for column, caption in enumerate(captions):
            square = self._square(0, column, len(captions))
            above = QRectF(square.left(), _HEADER, square.width(), _CAPTION)
            _write(painter, above, caption, 15, is_bold=column > 0)
        bottom = self._square(max(len(self._projections), 1) - 1, 0, len(captions)).bottom()
        _write(painter, QRectF(_GAP, bottom, width - 2 * _GAP, _FOOTER), LEGEND, 12)


def _paint_image(painter: QPainter, cell: _Cell) -> None:
    projection, first = cell.projection, np.zeros(3)
    axes, (height, width) = list(projection.axes[:2]), projection.grey.shape
    first[axes] = projection.corner - 0.5
    last = first.copy()
    last[axes] += height, width
    painter.fillRect(cell.square, QColor("#101828"))  # beyond the image's faces
    picture = QImage(
        projection.grey.tobytes(), width, height, width, QImage.Format.Format_Grayscale8
    )
    painter.drawImage(QRectF(cell.pixel(first), cell.pixel(last)), picture)


def _paint_scale(painter: QPainter, cell: _Cell) -> None:
    """Write the view's direction and its slab's thickness at the top, and draw a scale bar."""
    square, ruler, axes = cell.square, cell.shown.ruler, cell.projection.axes
    view = f"from {'above' if axes[2] == 0 else 'the side'}: {'zyx'[axes[1]]} →, {'zyx'[axes[0]]} ↓"
    top = QRectF(square.left(), square.top(), square.width(), _STRIP)
    painter.fillRect(top, _BACKING)
    _write(painter, top, f"{view}    {ruler.thickness(cell.projection)}", 12)

    zoom = cell.zoom[axes[1]]
    voxels, text = ruler.bar(axes[1], _BAR_SHARE * square.width() / zoom)
    width = max(voxels * zoom + 2 * _GAP, 4 * _STRIP)
    corner = QRectF(square.left(), square.bottom() - _STRIP - _GAP, width, _STRIP + _GAP)
    painter.fillRect(corner, _BACKING)
    _write(painter, corner.adjusted(0, 0, 0, -_GAP), text, 12)
    left = corner.center().x() - voxels * zoom / 2
    painter.fillRect(QRectF(left, corner.bottom() - _GAP, voxels * zoom, 3), QColor("white"))


def _paint_cable(painter: QPainter, cell: _Cell) -> None:
    """Draw the cable as the cell's answer connects it."""
    if (answer := cell.answer) is None:
        return
    sketch = cell.shown.sketch
    in_slab = sketch.in_slab(cell.projection.axes[2])

    def draw(segments: np.ndarray, colour: Any, width: float) -> None:
        painter.setPen(QPen(QColor(colour), width, Qt.PenStyle.SolidLine, Qt.PenCapStyle.RoundCap))
        painter.drawLines([QLineF(cell.pixel(start), cell.pixel(end)) for start, end in segments])

    draw(sketch.segments[in_slab & (sketch.piece < 0)], _OTHER_CABLE, 1)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    for *centre, radius in sketch.somas_in_slab(cell.projection.axes[2]):
        groups = answer.groups[(sketch.ends == centre).all(1)]  # none, if it is not in question
        painter.setPen(QPen(QColor(_colour(groups[0]) if len(groups) else _OTHER_CABLE), 2))
        painter.drawEllipse(cell.pixel(np.array(centre)), *[radius * cell.zoom[2]] * 2)
    for piece, group in enumerate(answer.groups):
        draw(sketch.segments[in_slab & (sketch.piece == piece)], _colour(group), 2)
    for first, second in answer.links:
        link = QLineF(cell.pixel(sketch.ends[first]), cell.pixel(sketch.ends[second]))
        _paint_link(painter, link, _colour(answer.groups[first]), cell.square.center())


def _paint_link(painter: QPainter, link: QLineF, colour: str, middle: QPointF) -> None:
    """Draw a join as a fine dotted line, and point at it from the side away from ``middle``.

    The arrowhead keeps its distance, so that the voxels under even a short join stay in sight.
    """
    painter.setPen(QPen(QColor(colour), 2, Qt.PenStyle.DotLine))
    painter.drawLine(link)
    along = QPointF(link.dx(), link.dy()) / link.length() if link.length() else QPointF(1, 0)
    aside = QPointF(along.y(), -along.x())
    if QPointF.dotProduct(aside, link.center() - middle) < -1:  # by more than rounding
        aside = -aside
    point = link.center() + aside * _ARROW_GAP
    base, half_base = point + aside * _ARROW_LENGTH, along * (0.28 * _ARROW_LENGTH)
    painter.setPen(QPen(QColor("black"), 1.2))
    painter.setBrush(QColor("white"))
    painter.drawPolygon(QPolygonF([point, base + half_base, base - half_base]))


def _paint_marks(painter: QPainter, cell: _Cell, picks: np.ndarray) -> None:
    """Draw the ring around the place, the user's clicks, and the letter of each piece."""
    sketch, middle = cell.shown.sketch, cell.square.center()
    ring = _RING_SHARE * cell.square.width() / 2
    if len(sketch.ends) > 1:
        ring = max(ring, *(QLineF(middle, cell.pixel(end)).length() + _GAP for end in sketch.ends))
    painter.setBrush(Qt.BrushStyle.NoBrush)
    # Yellow dashes on a black line, so that the ring shows on any grey.
    for pen in (QPen(QColor("black"), 2), QPen(QColor(_RING), 1.5, Qt.PenStyle.DashLine)):
        painter.setPen(pen)
        painter.drawEllipse(middle, ring, ring)
    painter.setPen(QPen(QColor(_PICK), 2))
    for pick in picks:
        painter.drawEllipse(cell.pixel(pick), 4, 4)
    for piece, (on_piece, beside) in enumerate(cell.letters):
        colour = _BARE_LETTER if cell.answer is None else _colour(cell.answer.groups[piece])
        badge = max(BADGE_RADIUS * cell.square.width() / 2, _LEAST_BADGE)
        _paint_letter(painter, piece, cell.pixel(on_piece), cell.pixel(beside), badge, colour)


def _paint_letter(
    painter: QPainter, piece: int, on_piece: QPointF, centre: QPointF, radius: float, colour: str
) -> None:
    """Draw a piece's letter in a disc, with a line that ends in a dot on the piece."""
    for pen in (QPen(QColor("black"), 3.5), QPen(QColor(colour), 1.5)):
        painter.setPen(pen)
        painter.setBrush(pen.color())
        painter.drawLine(on_piece, centre)
        painter.drawEllipse(on_piece, 2.5, 2.5)
    painter.setBrush(QColor("black"))
    painter.drawEllipse(centre, radius, radius)
    box = QRectF(centre.x() - radius, centre.y() - radius, 2 * radius, 2 * radius)
    _write(painter, box, FIBRE_LETTERS[piece], 14, is_bold=True, colour=colour)


def _colour(group: int) -> str:
    return _COLOURS[group % len(_COLOURS)]


def _write(
    painter: QPainter,
    box: QRectF,
    text: str,
    size: int,
    *,
    is_bold: bool = False,
    colour: str = "#eeeeee",
) -> None:
    """Write text in the middle of a box, smaller than ``size`` pixels if it would not fit."""
    font = QFont(painter.font())
    font.setBold(is_bold)
    for pixels in range(size, _LEAST_FONT - 1, -1):
        font.setPixelSize(pixels)
        painter.setFont(font)
        if painter.boundingRect(box, int(_WRAPPED), text).height() <= box.height():
            break
    painter.setPen(QColor(colour))
    painter.drawText(box, int(_WRAPPED), text)
