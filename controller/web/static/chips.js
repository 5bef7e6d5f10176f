// A grid of buttons that is one stop for the Tab key, however many there are. Arrow keys move within it.
export class Chips {
  constructor(element, kind, onPick) {
    Object.assign(this, { element, kind, ids: [], buttons: [] });
    element.onclick = (event) => {
      const button = event.target.closest("button");
      if (!button) return;
      this.#makeTabStop(button);
      onPick({ kind, id: button.firstChild.textContent });
    };
    element.onkeydown = (event) => this.#move(event);
  }

  setIds(ids) {
    if (JSON.stringify(ids) === JSON.stringify(this.ids)) return;
    this.ids = ids;
    this.buttons = ids.map((id) => {
      const button = Object.assign(document.createElement("button"), { type: "button", title: id });
      button.append(Object.assign(document.createElement("span"), { textContent: id }), document.createElement("span"));
      return button;
    });
    this.element.replaceChildren(...this.buttons);
    this.#makeTabStop(this.buttons[0]);
  }

  show(looks, picked) {
    looks.forEach(({ kind, text, share = 0 }, index) => {
      const button = this.buttons[index];
      const pressed = String(picked?.kind === this.kind && picked.id === this.ids[index]);
      if (button.ariaPressed !== pressed) button.ariaPressed = pressed;
      if (button.lastChild.textContent === text && kind !== "full") return;
      button.className = kind;
      button.lastChild.textContent = text;
      button.style.setProperty("--share", `${Math.round(100 * share)}%`);
    });
  }

  filter(text) {
    this.buttons.forEach((button, index) => {
      button.hidden = !this.ids[index].toLowerCase().includes(text.toLowerCase());
    });
    this.#makeTabStop(this.buttons.find((button) => !button.hidden));
  }

  #makeTabStop(chosen) {
    for (const button of this.buttons) button.tabIndex = button === chosen ? 0 : -1;
  }

  #move(event) {
    const shown = this.buttons.filter((button) => !button.hidden);
    const row = getComputedStyle(this.element).gridTemplateColumns.split(" ").length;
    const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -row, ArrowDown: row, Home: -Infinity, End: Infinity }[event.key];
    if (!step || !shown.length) return;
    event.preventDefault();
    const next = shown[Math.max(0, Math.min(shown.indexOf(document.activeElement) + step, shown.length - 1))];
    next.focus();
    next.click();
  }
}
