// The index of a batch.

function keyOfCell(cell) {
  if (cell.dataset.value) return Number(cell.dataset.value);
  return cell.textContent.toLowerCase() || null;
}

const fields = document.getElementById("fields");
sortOnClick(fields, (heading, sign) => {
  const body = fields.tBodies[0];
  const keyOf = (row) => keyOfCell(row.cells[heading.cellIndex]);
  body.append(...sortedBy([...body.rows], keyOf, sign));
});
