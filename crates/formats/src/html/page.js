"use strict";

const byId = (id) => document.getElementById(id);
const cards = [...document.querySelectorAll("#findings > .finding")];

// The text that a search looks in: all but the advice, which is the same for a whole kind.
const texts = cards.map((card) => {
  const parts = card.querySelectorAll("summary > *, h3, mark, li, .start, dd code, dd a");
  return [...parts].map((part) => part.textContent).join(" ").toLowerCase();
});

function filter() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const boxes = document.querySelectorAll("input[name=kind]:checked");
  const kinds = new Set([...boxes].map((box) => box.value));
  const onlyNew = byId("only-new")?.checked;
  cards.forEach((card, index) => {
    card.hidden =
      !kinds.has(card.dataset.kind) ||
      (onlyNew && card.dataset.standing !== "new") ||
      !words.every((word) => texts[index].includes(word));
  });
  const shown = cards.filter((card) => !card.hidden).length;
  byId("count").value = `${shown} of ${cards.length}`;
  byId("nothing").hidden = shown > 0;
}

function fold(event) {
  const open = event.target.textContent !== "Fold all";
  for (const card of cards) card.open = open;
  event.target.textContent = open ? "Fold all" : "Unfold all";
}

function showLinked() {
  const card = cards.find((card) => card.id === location.hash.slice(1));
  if (card) card.open = true;
}

if (cards.length > 0) {
  byId("filters").hidden = false;
  byId("filters").addEventListener("input", filter);
  byId("fold").addEventListener("click", fold);
  addEventListener("hashchange", showLinked);
  filter();
  showLinked();
}
