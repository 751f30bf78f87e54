// Draws the figures that the page carries as JSON.
(async () => {
  const { figures, arrays } = JSON.parse(document.getElementById("figures").textContent);

  const decoded = arrays.map(({ type, columns, bytes }) => {
    const { buffer } = Uint8Array.from(atob(bytes), (character) => character.charCodeAt(0));
    const values = type === "single" ? new Float32Array(buffer) : new Float64Array(buffer);
    // As text, times stay on the scenario's clock. Plotly would move numbers to the reader's.
    if (type === "time") return Array.from(values, (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19));
    if (!columns) return values;
    return Array.from({ length: values.length / columns }, (_, row) => values.slice(row * columns, (row + 1) * columns));
  });

  const unpacked = (value) => {
    if (value === null || typeof value !== "object") return value;
    if (Array.isArray(value)) return value.map(unpacked);
    if ("$array" in value) return decoded[value.$array];
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, unpacked(item)]));
  };

  const fit = () => {
    for (const chart of document.querySelectorAll("figure:not(.wide) .chart")) {
      const scale = Math.min(1, chart.previousElementSibling.offsetWidth / chart.offsetWidth);
      chart.style.transform = scale < 1 ? `scale(${scale})` : "";
      chart.style.marginBottom = `${(scale - 1) * chart.offsetHeight}px`;
    }
  };
  fit();
  addEventListener("resize", fit);
  // A finger that drags across a chart must scroll the page, and not zoom.
  const touch = matchMedia("(pointer: coarse)").matches ? { dragmode: false } : {};

  for (const [number, chart] of document.querySelectorAll(".chart").entries()) {
    const config = {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
      toImageButtonOptions: { filename: chart.dataset.name, scale: 2 },
    };
    const figure = unpacked(figures[number]);
    await Plotly.newPlot(chart, { ...figure, layout: { ...figure.layout, ...touch }, config });
    await new Promise((resolve) => setTimeout(resolve)); // lets the reader scroll meanwhile
  }
  document.body.dataset.drawn = "all";
})();
