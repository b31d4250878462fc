// The site's search box. search.py writes sections.js, which is loaded on first use.
(() => {
  const here = document.currentScript.src;
  const make = (tag, properties, ...children) => {
    const element = Object.assign(document.createElement(tag), properties);
    element.append(...children);
    return element;
  };
  // A flag is one word, whether it is written --history-turns or history_turns. Its parts are words too.
  const wordsOf = (text) => (text.toLowerCase().match(/[\p{L}\p{N}]+([-_][\p{L}\p{N}]+)*/gu) ?? []).flatMap((word) => {
    const parts = word.split(/[-_]/);
    return parts.length > 1 ? [parts.join("_"), ...parts] : parts;
  });

  let loading;
  const load = () => (loading ??= new Promise((onload) => document.head.append(make("script", { src: new URL("sections.js", here), onload }))).then(() =>
    lunr(function () {
      this.tokenizer = (text) => wordsOf(text).map((word) => new lunr.Token(word));
      this.searchPipeline.before(lunr.stemmer, lunr.stopWordFilter);
      this.field("title", { boost: 4 });
      this.field("page", { boost: 2 });
      this.field("text");
      SECTIONS.forEach((section, id) => this.add({ id, ...section }));
    })));

  // Each page is listed once, by its best section. Those that have more of the words come first.
  function find(index, query) {
    const matched = (hit) => Object.keys(hit.matchData.metadata).length, pages = new Map();
    const rank = (hit) => hit.score * matched(hit) ** 2 * (SECTIONS[hit.ref].url.startsWith("api/") ? 0.5 : 1);
    const hits = wordsOf(query).length ? index.query((asked) => asked.term(wordsOf(query))) : [];
    for (const hit of hits.sort((a, b) => rank(b) - rank(a))) {
      const page = SECTIONS[hit.ref].url.split("#")[0];
      if (!pages.has(page)) pages.set(page, { ...SECTIONS[hit.ref], stem: Object.keys(hit.matchData.metadata)[0] });
    }
    return [...pages.values()].slice(0, 8);
  }

  function link({ url, page, title, text, stem }) {
    const start = text.lastIndexOf(" ", Math.max(text.toLowerCase().indexOf(stem) - 40, 0)) + 1;
    return make("a", { href: new URL(`../${url}`, here) }, make("b", {}, page === title ? page : `${page}: ${title}`), text.slice(start, start + 150));
  }

  const box = make("input", { type: "search", placeholder: "Search", ariaLabel: "Search the manual", onfocus: load });
  const results = make("nav", { ariaLabel: "Results" });
  box.oninput = async () => {
    const links = find(await load(), box.value).map(link);
    results.replaceChildren(...(links.length || !box.value.trim() ? links : [make("p", {}, "Nothing matches.")]));
  };
  const onkeydown = (event) => {
    const items = [box, ...results.querySelectorAll("a")], step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) (event.preventDefault(), items[items.indexOf(event.target) + step]?.focus());
    if (event.key === "Enter" && event.target === box) items[1]?.click();
  };
  document.querySelector(".md-header__inner").append(make("div", { id: "search", role: "search", onkeydown }, box, results));
})();
