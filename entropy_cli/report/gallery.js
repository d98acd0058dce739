// Opens the viewer from a card's picture, or from a table's link to it.

// Return a promise of a card's slide for the viewer, from its detailed layers if it has them.
async function loadCard(card) {
  const layers = (card.querySelector("template")?.content ?? card).querySelector(".layers");
  const urls = ["picture", "probabilities", "tints", "outlines"].map((name) => layers.querySelector(`.${name}`)?.src);
  const [picture, result, tints, outlines] = await Promise.all(urls.map(loadImage));
  const isExact = "exact" in layers.dataset;
  return {
    title: card.querySelector("figcaption b").textContent,
    caption: card.querySelector("figcaption span").textContent,
    warning: card.querySelector(".warning")?.textContent,
    width: Number(layers.dataset.width),
    height: Number(layers.dataset.height),
    picture,
    result,
    tints,
    outlines,
    resultName: "Learned channel",
    isExact,
    isShrunkForRoom: !isExact,
  };
}

const cards = Array.from(document.querySelectorAll(".cards figure"));
const slides = cards.map((card) => () => loadCard(card));

document.addEventListener("click", (event) => {
  const link = event.target.closest("td a");
  const card = link ? document.querySelector(link.hash) : event.target.closest(".layers")?.parentElement;
  if (!card) return;
  event.preventDefault(); // the page stays at the table, for the next row
  viewer.open(slides, cards.indexOf(card));
});
