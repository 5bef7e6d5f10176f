// A grid of buttons that is one stop for the Tab key, however many there are. Arrow keys move within it.
import { setText } from "./looks.js";

const LONGEST_NAME = 40; // characters that are given room; a longer name is cut, and whole in its tooltip

export class Chips {
  #drawn = [];

  // `kind` is also the id of the template of one button.
  constructor(element, kind, onPick) {
    Object.assign(this, { element, kind, section: element.parentElement, ids: [], buttons: [] });
    element.onclick = (event) => {
      const button = event.target.closest("button");
      if (!button) return;
      this.#makeTabStop(button);
      onPick({ kind, id: this.ids[this.buttons.indexOf(button)] });
    };
    element.onkeydown = (event) => this.#move(event);
  }

  setIds(ids) {
    if (JSON.stringify(ids) === JSON.stringify(this.ids)) return;
    const template = document.getElementById(this.kind).content.firstElementChild;
    [this.ids, this.#drawn] = [ids, []];
    this.buttons = ids.map((id) => {
      const button = Object.assign(template.cloneNode(true), { title: id });
      setText(button.querySelector(".name"), id);
      return button;
    });
    this.section.style.setProperty("--letters", Math.min(Math.max(...ids.map((id) => id.length)), LONGEST_NAME));
    this.element.replaceChildren(...this.buttons);
    this.#makeTabStop(this.buttons[0]);
  }

  // A look has a kind, a spoken label, texts by the class of their cell, and shares for the style sheet's bars.
  draw(looks, picked) {
    looks.forEach((look, index) => {
      const button = this.buttons[index];
      const pressed = picked?.kind === this.kind && picked.id === this.ids[index];
      const whole = JSON.stringify([look, pressed]);
      if (this.#drawn[index] === whole) return;
      this.#drawn[index] = whole;
      Object.assign(button, { className: look.kind, ariaPressed: String(pressed), ariaLabel: `${this.ids[index]}: ${look.label}` });
      for (const [cell, text] of Object.entries(look.texts)) setText(button.querySelector(`.${cell}`), text);
      for (const [name, share] of Object.entries(look.shares ?? {})) button.style.setProperty(`--${name}`, `${100 * share}%`);
    });
  }

  // Sorts the buttons, the lowest rank first. Nothing moves from under the mouse, or while the keyboard is at work here.
  arrange(ranks) {
    const mouse = matchMedia("(hover: hover)").matches && this.element.matches(":hover");
    if (mouse || this.element.querySelector(":focus-visible")) return;
    const order = ranks.map((_, index) => index).sort((a, b) => ranks[a] - ranks[b]).map((index) => this.buttons[index]);
    if (order.every((button, place) => button === this.element.children[place])) return;
    const focused = this.element.querySelector(":focus"), { scrollTop } = this.element;
    this.element.append(...order);
    this.element.scrollTop = scrollTop;
    focused?.focus({ preventScroll: true });
    this.#makeTabStop(focused ?? this.#shown()[0]);
  }

  filter(text) {
    this.buttons.forEach((button, index) => {
      button.hidden = !this.ids[index].toLowerCase().includes(text.toLowerCase());
    });
    this.#makeTabStop(this.#shown()[0]);
  }

  #shown() {
    return [...this.element.children].filter((button) => !button.hidden);
  }

  #makeTabStop(chosen) {
    for (const button of this.buttons) button.tabIndex = button === chosen ? 0 : -1;
  }

  #move(event) {
    const shown = this.#shown();
    const row = getComputedStyle(this.element).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -row, ArrowDown: row, Home: -Infinity, End: Infinity }[event.key];
    if (!step || !shown.length) return;
    event.preventDefault();
    const next = shown[Math.max(0, Math.min(shown.indexOf(document.activeElement) + step, shown.length - 1))];
    next.focus();
    next.click();
  }
}
