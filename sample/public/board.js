import { api, authorization } from './api.js';
import { upload } from './client/index.js';
import { createEditor } from './editor.js';
import { attempt, formatSize, fromTemplate } from './view.js';

const $ = (selector) => document.querySelector(selector);

async function refresh() {
  const [account, posts] = await Promise.all([api('GET', 'account'), api('GET', 'posts')]);
  showUser($('#account'), account.id, account.avatar);
  $('#usage').textContent = `${formatSize(account.used)} of ${formatSize(account.quota)} used`;
  // A post that is being edited keeps its form.
  const shown = (post) =>
    document.getElementById(`edit-${post.id}`) ?? toArticle(post, post.author === account.id);
  $('#posts').replaceChildren(...posts.map(shown));
  $('#empty').hidden = posts.length > 0;
}

function showUser(parent, name, avatar) {
  const picture = avatar && Object.assign(new Image(), { src: avatar, alt: '' });
  parent.querySelector('.avatar').replaceChildren(picture ?? name[0]);
  parent.querySelector('.user').textContent = name;
}

function toArticle(post, isOwn) {
  const article = fromTemplate('post');
  showUser(article, post.author, post.avatar);
  article.querySelector('h3').textContent = post.title;
  for (const { name, size, url, isPicture } of post.attachments) {
    const item = fromTemplate(isPicture ? 'picture' : 'attachment');
    item.querySelector('a').href = url;
    item.querySelector('.name').textContent = name;
    item.querySelector('.size').textContent = formatSize(size);
    if (isPicture) Object.assign(item.querySelector('img'), { src: url, alt: name });
    article.querySelector(isPicture ? '.pictures' : '.files').append(item);
  }

  const [edit, remove] = article.querySelectorAll('button');
  edit.hidden = remove.hidden = !isOwn;
  edit.addEventListener('click', () => {
    const editor = createEditor(post, () => (editor.replaceWith(article), refresh()));
    article.replaceWith(Object.assign(editor, { id: `edit-${post.id}` }));
    editor.elements.title.focus();
  });
  remove.addEventListener('click', () => {
    if (confirm(`Delete "${post.title}" and its attachments?`))
      attempt(article, () => api('DELETE', `posts/${post.id}`).then(refresh));
  });
  return article;
}

async function showBoard() {
  await refresh();
  $('#new').replaceChildren(createEditor(undefined, showBoard));
  showPage('board');
}

function showPage(id) {
  for (const page of $('main').children) page.hidden = page.id !== id;
}

function logOut() {
  delete sessionStorage.token;
  $('#posts').replaceChildren();
  showPage('login');
}

$('#login form').addEventListener('submit', (event) => {
  event.preventDefault();
  attempt(event.target, async () => {
    const { token } = await api('POST', 'login', Object.fromEntries(new FormData(event.target)));
    sessionStorage.token = token;
    await showBoard();
  });
});
$('#avatar').addEventListener('change', ({ target }) => {
  const options = { url: 'account/avatar', method: 'PUT', field: 'avatar', headers: authorization };
  attempt($('#account'), () => upload([...target.files], options).done.then(refresh));
  target.value = '';
});
$('#log-out').addEventListener('click', logOut);
document.addEventListener('logged-out', logOut);

if (sessionStorage.token) showBoard().catch(logOut);
else logOut();
