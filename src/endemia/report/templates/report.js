for (const button of document.querySelectorAll("button[data-latex]")) {
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(button.dataset.latex);
      button.textContent = "Copied";
      setTimeout(() => (button.textContent = "LaTeX"), 1500);
    } catch {
      window.prompt("Copy this LaTeX:", button.dataset.latex);
    }
  });
}

// MathML does not wrap, so a formula that is too wide is made smaller: on paper it could not be scrolled.
function fitFormulas(width) {
  for (const math of document.querySelectorAll(".formula math")) {
    math.style.fontSize = "";
    const room = Math.min(width, math.parentElement.clientWidth);
    const ratio = room / math.getBoundingClientRect().width;
    const mustScroll = ratio < 0.45 && width === Infinity; // then it may as well be legible
    if (ratio < 1) math.style.fontSize = `${1.06 * (mustScroll ? 0.8 : Math.max(ratio, 0.45))}em`;
  }
}
addEventListener("load", () => fitFormulas(Infinity));
addEventListener("resize", () => fitFormulas(Infinity));
addEventListener("beforeprint", () => fitFormulas(620));
addEventListener("afterprint", () => fitFormulas(Infinity));
