export const style = `
:root {
  --page: #fbfaf8; --card: #fff; --text: #1d2129; --soft: #565e6c; --line: #d5d7dc; --code: #f0efeb;
  --accent: #1f4fbf; --good: #176b3a; --good-ground: #dff3e6; --bad: #a8231b; --bad-ground: #fde5e2;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #14161b; --card: #1c1f26; --text: #e7e9ee; --soft: #a3abba; --line: #3a404c; --code: #242832;
    --accent: #93b4ff; --good: #7fdba3; --good-ground: #173524; --bad: #ffa198; --bad-ground: #45201d;
  }
}
* { box-sizing: border-box; }
body {
  max-width: 56rem; margin: 0 auto; padding: 1.5rem 1rem 4rem; overflow-wrap: anywhere;
  font: 1rem/1.5 system-ui, sans-serif; color: var(--text); background: var(--page);
}
h1 { margin: 0; font-size: 2rem; line-height: 1.2; }
h1 a { color: inherit; text-decoration: none; }
h2 { margin: 2.5rem 0 .75rem; padding-top: 1.25rem; border-top: 1px solid var(--line); font-size: 1.3rem; }
h3 { margin: 1.75rem 0 .25rem; font-size: 1.05rem; }
p { margin: .5rem 0; }
a { color: var(--accent); }
header p, label, dt, .role { color: var(--soft); }
label { display: block; margin-bottom: .4rem; }
code, pre, textarea { font-family: ui-monospace, monospace; font-size: .85rem; }
pre { margin: 0 0 1rem; padding: .75rem; border-radius: .4rem; background: var(--code); white-space: pre-wrap; user-select: all; }
input, textarea, button { padding: .6rem .8rem; border: 1px solid var(--soft); border-radius: .4rem; }
input, button { font: inherit; }
input, textarea { width: 100%; min-width: 0; color: inherit; background: var(--card); }
textarea { display: block; margin-bottom: .5rem; font-size: 1rem; }
button { flex: none; border-color: var(--accent); color: var(--page); background: var(--accent); font-weight: 600; cursor: pointer; }
:focus-visible { outline: 2px solid var(--accent); outline-offset: 2px; }
summary { padding: .25rem 0; color: var(--accent); font-weight: 600; cursor: pointer; }
dd { margin: 0; }
dl > div { margin-bottom: .9rem; }
.row { display: flex; gap: .5rem; }
.digits { user-select: all; }
.digits span { display: inline-block; margin-right: .55ch; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)); gap: 1rem; margin-top: 1.25rem; }
article { padding: 1rem; border: 1px solid var(--line); border-radius: .6rem; background: var(--card); }
.names { margin: 0; font-size: 1.15rem; }
article bdi { display: block; overflow: hidden; text-align: left; }
h4 { margin: 1rem 0 0; padding-top: .75rem; border-top: 1px solid var(--line); font-size: .875rem; }
nav { display: flex; flex-wrap: wrap; gap: .25rem 1.25rem; }
details { margin: .5rem 0; }
details ol { margin: .5rem 0 1rem; padding-left: 1.5rem; }
input[type=checkbox] { width: auto; }
input[type=password], input[type=file] { margin-bottom: .75rem; }
.role { font-size: .875rem; }
.badge { padding: .05rem .5rem; border-radius: 1rem; font-size: .8rem; font-weight: 600; white-space: nowrap; }
.badge.good, .notice.good { color: var(--good); background: var(--good-ground); }
.badge.bad, .notice.bad { color: var(--bad); background: var(--bad-ground); }
.notice { margin-top: 1rem; padding: .75rem; border-radius: .4rem; }
.chain { margin: .75rem 0; padding: 0; list-style: none; }
.chain p { margin: 0; }
.chain li { position: relative; padding: 0 0 1rem 1.6rem; }
.chain li:last-child { padding-bottom: 0; }
.chain li::before, .chain li:not(:last-child)::after { content: ""; position: absolute; }
.chain li::before { left: 0; top: .25rem; width: .8rem; height: .8rem; border-radius: 50%; background: var(--good); }
.chain li.bad::before { border-radius: 0; background: var(--bad); }
.chain li:not(:last-child)::after { left: calc(.4rem - 1px); top: 1.2rem; bottom: -.1rem; border-left: 2px solid var(--line); }
`;
